"""What is wrong with each tag, and how late it shows in the target."""
