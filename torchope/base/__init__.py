"""What every stage needs: the error, the settings, devices and safe writes."""
