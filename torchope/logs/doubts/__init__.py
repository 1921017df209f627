"""What a file that could be read still leaves open."""
