from codedcache_cli.main import main

main()
