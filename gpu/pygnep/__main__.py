from pygnep.cli import main

main(prog_name="pygnep")
