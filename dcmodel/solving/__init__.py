"""One start, solved to the end: the loop, its limits and the ordered stages."""
