# A wind turbine and an air handler, from `plants/` under DATA. There is nothing to set.
small: {}
