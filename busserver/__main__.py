from busserver.cli import main

main()
