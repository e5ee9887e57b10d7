"""What happens to frequency after a loss: the swing equation, optimal UFLS, and the relays."""
