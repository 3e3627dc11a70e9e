"""What goes in and comes out: files, folders and live streams."""
