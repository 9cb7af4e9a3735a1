apiVersion: v2
name: smoke
description: Web servers that serve their own volumes, to check the test bed
version: 0.1.0
