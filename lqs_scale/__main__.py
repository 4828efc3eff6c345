from lqs_scale.cli import main

main()
