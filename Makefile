# Each target installs what it needs first (scripts/setup).
#
#   PG_CONFIG     the PostgreSQL to build for; by default that of the pg_config on the path
#   DESTDIR       make install: a directory to install under
#   UPGRADE_FROM  make test: the pg_config of an older PostgreSQL to pg_upgrade from
#   DATA, ARGS    make bench: a folder of real data, and options for the benchmark

export PG_CONFIG DESTDIR UPGRADE_FROM

.PHONY: help demo test install uninstall bench package lint
.NOTPARALLEL:

help:
	@echo 'make demo       run a small dashboard exactly and in auto mode, on a throwaway server'
	@echo 'make install    build in release mode and install into the PostgreSQL of PG_CONFIG'
	@echo 'make uninstall  remove what make install put there'
	@echo 'make test       run every test'
	@echo 'make lint       run rustfmt, clippy and shellcheck'
	@echo 'make bench      measure accuracy and speed'
	@echo 'make package    build a .deb and a tarball in target/package'

demo test install uninstall package lint:
	@scripts/$@

bench:
	@scripts/bench $(if $(DATA),--data '$(DATA)') $(ARGS)
