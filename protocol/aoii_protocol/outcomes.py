"""What can become of a packet that a board is asked to send."""

OK = 0
HELD_FOR_DUTY_CYCLE = 1
RADIO_FAULT = 2
