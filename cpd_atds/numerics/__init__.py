"""Linear and multilinear algebra, and checks of arguments. Private."""
