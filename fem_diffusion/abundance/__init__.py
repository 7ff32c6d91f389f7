"""How many animals there were: the catches, marked or not, over the fitted chance of being caught."""
