"""Charts and pages, made from the files of a folder of results alone."""
