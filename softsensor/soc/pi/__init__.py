"""A measurement combination designed together with its PI controllers."""
