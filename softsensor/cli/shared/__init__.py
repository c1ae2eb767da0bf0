"""What several commands share: their options, their files and the terminal."""
