"""`smallarea app`: a page in the browser that writes an analysis file and runs it. It has no statistics."""
