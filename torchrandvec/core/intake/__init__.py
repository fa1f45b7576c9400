"""How `parameters` reads data in any container, and settles its dtype and device."""
