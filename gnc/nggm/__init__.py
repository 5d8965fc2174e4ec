"""The flight software of NGGM: Colangelo et al. (2016), IAC-16,C1,2,3,x35402."""
