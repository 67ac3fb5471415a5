"""Tables as people save them, read without guessing and changed without collateral damage."""
