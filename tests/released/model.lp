Maximize
 gain: 4 x + 2 y + [ -2 x^2 - 2 y^2 ] / 2 + 10
Subject To
 limit: x + y <= 2
Bounds
 y <= 0.25
End
