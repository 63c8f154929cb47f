%YAML:1.0
---
K1: !!opencv-matrix
   rows: 3
   cols: 3
   dt: d
   data: [40, 0, 41.5, 0, 40, 30.5, 0, 0, 1]
K2: !!opencv-matrix
   rows: 3
   cols: 3
   dt: d
   data: [40, 0, 41.5, 0, 40, 30.5, 0, 0, 1]
D1: !!opencv-matrix
   rows: 4
   cols: 1
   dt: d
   data: [0.5, 0.3, 0.02, -0.01]
D2: !!opencv-matrix
   rows: 4
   cols: 1
   dt: d
   data: [0.5, 0.3, 0.02, -0.01]
R: !!opencv-matrix
   rows: 3
   cols: 3
   dt: d
   data: [1, 0, 0, 0, 1, 0, 0, 0, 1]
T: !!opencv-matrix
   rows: 3
   cols: 1
   dt: d
   data: [-1, 0, 0]
