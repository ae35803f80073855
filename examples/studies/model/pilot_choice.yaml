function: pilot_choice.py:PilotChoice
