"""``radius="auto"`` and ``relaxation="auto"``: settings estimated from the observations."""
