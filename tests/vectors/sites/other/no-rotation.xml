<Site xmlns="urn:proofpress" format="1" algorithms="SHA-256 Ed25519">
<Keys first="KUiMkGNaZ76eGG0vBZ0U/+PzaV0flodVE9hY1+CVv10"></Keys>
<SiteCheckpoint sequence="6" serial="6" issued="1797747317" expires="4635987317" directory="70C7xUbX5S2FRd0NZoVtMLyYpfANhnDafaa9ZYgSqkI" top="I3s7D5lIGkJM2NqZ2ZcBd/EhAF5WsXEgTr/AGMKg8Fo" key="O03RQN9Qf23OeK/jZwBA7AoK9EAJQ7TIBrGXOQpQY2Y" signature="Ye1omG5z8IoeAVefqksx7mmE0JwWZmETtKk/C/BRF/IDqtIoqTPdW0f6t2qlbEw8GCoIvT1p3Z2w/5A3aQcsAA"/>
</Site>
