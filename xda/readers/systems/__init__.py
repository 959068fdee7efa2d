"""The observation files of ROMS, NEMO and GSI, whose meaning is in the programs that use them."""
