"""AC power flow, for one state or a block of them."""
