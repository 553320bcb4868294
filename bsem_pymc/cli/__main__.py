from bsem_pymc.cli import main

main()
