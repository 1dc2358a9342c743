"""A meter per load or plant: reading `[[loads.measured]]`, matching meters to elements, and keeping them."""
