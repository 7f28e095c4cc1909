"""x"""

roundings = 10
