import jaxmc as mc

LIBRARY = mc.script_library()
PHOENIX, CALLABLE = LIBRARY["phoenix"], LIBRARY["callable_reverse_convertible"]
