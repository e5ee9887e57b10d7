"""Mixed-integer programs on OR-Tools.

`formulations` has the rules on outages, `problem` what they share, and `search` picks the search that suits the fleet.
The other files are those searches, and the families of rows that they build models from.
"""
