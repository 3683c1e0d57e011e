from netc._cli.main import main

main()
