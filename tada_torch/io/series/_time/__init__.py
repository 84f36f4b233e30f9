"""What times mean and how far apart they are, for files and streams alike."""
