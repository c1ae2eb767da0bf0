"""The project file, and the jobs that run on it. The command line holds no logic beyond this."""
