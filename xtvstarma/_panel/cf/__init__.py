"""The CF conventions, as files follow them and as results must."""
