"""Functions of position as expression graphs: parsed, differentiated, evaluated and enclosed, never run as Python."""
