from mwncast_node.cli.main import main

main()
