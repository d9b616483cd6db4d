"""Small linear algebra, scatters and loops, in the forms that suit each device."""
