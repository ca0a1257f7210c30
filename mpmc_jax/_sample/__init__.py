"""`sample`: pure stages (find, start, draw, adapt, check, judge), and the two schedulers that call them."""
