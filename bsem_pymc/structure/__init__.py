"""The system ``Y Γ + Z B = U`` with its data, checked and identified. It has no prior yet."""
