"""From an estimate's influence function to intervals, for values and for their differences alike."""
