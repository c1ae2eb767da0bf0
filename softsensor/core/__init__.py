"""What every folder shares: names, linear algebra, linear systems, files and progress."""
