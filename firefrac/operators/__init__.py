"""L^s as an object, and the random fields that it makes."""
