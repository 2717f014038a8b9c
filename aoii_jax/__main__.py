from aoii_jax._cli import main

main()
