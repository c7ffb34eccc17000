"""The analysis, the result and progress, as text and as notebook HTML."""
