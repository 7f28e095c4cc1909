"""Interior steps for cone programs: the method, its Newton system, and a file for each cone."""
