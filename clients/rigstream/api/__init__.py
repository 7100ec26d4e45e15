"""The Python API. `public.py` lists its names, so that a small command need not load them all."""
