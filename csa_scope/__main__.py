from csa_scope.cli.main import main

main()
