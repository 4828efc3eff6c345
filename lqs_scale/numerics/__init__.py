"""Linear algebra that stays accurate on data of any scale, offset or rank."""
