"""Users' functions as traced programs, and what their operations show."""
