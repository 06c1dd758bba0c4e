# shellcheck shell=bash
# Lets ccache reuse what a clone in another folder has compiled. Source it in the project's root.
export CCACHE_BASEDIR=$PWD CCACHE_NOHASHDIR=1
