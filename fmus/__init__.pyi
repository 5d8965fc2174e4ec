from .onboard.controller import Controller as Controller
from .onboard.python_law import Law as Law
