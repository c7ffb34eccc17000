"""Text, notebook HTML, progress and pictures."""
