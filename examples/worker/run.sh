#!/bin/sh
# 30,000 random walks in a C program that is started only once for each core.
# The mean square of a walk's distance is its number of steps.
set -e
cd "$(dirname "$0")"
cc -O2 -o walk walk.c
skein map --persistent --grid steps=100,1000,10000 --repeat 10000 -- ./walk
