# From the folder that holds your case:
#   docker compose -f PATH/TO/docker/compose.yaml run --rm aposteriori aposteriori solve case.toml
services:
  aposteriori:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: aposteriori-fenicsx
    platform: linux/amd64
    init: true
    # MPI passes messages through shared memory, of which Docker gives only 64 MB by default.
    shm_size: 1gb
    volumes:
      - ${PWD}:/data
