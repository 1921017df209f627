"""What the logs say of the confounder U. Nothing here knows a target policy."""
