"""Running a trace of reads: on a cluster, or as a model beside a plain server and a site cache."""
