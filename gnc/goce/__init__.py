"""GOCE's flight software, after Canuto, Molano and Massotti (2010), on the shared core."""
