cmake_minimum_required(VERSION 3.15)
project(gramian C)

find_package(starsylv 0.2 REQUIRED)
add_executable(gramian gramian.c)
target_link_libraries(gramian starsylv::starsylv m)
